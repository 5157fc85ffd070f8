"""The search that a folder of masks was last reviewed with."""

from maviseg.common.names import name_key
from maviseg.core.vocabulary import background_class
from maviseg.io import files, provenance
from maviseg.masks.mask import blaming
from maviseg.review.folder import Folder
from maviseg.review.search import Search, listed
from maviseg.review.sheet import distinct

_FILE, _FORMAT, _VERSION = ".maviseg-app.json", "maviseg.app", 1


def read_search(folder: Folder, usual: Search, asked: bool) -> Search:
    """`usual` holds the command's classes, which count first if they were `asked` for.

    Any other classes of the stored masks follow.
    """
    folder.fence.require(path := folder.masks / _FILE)
    lists = dict.fromkeys(r.labels for r in folder.rows.values() if r.labels and not r.search)
    search = usual
    if content := provenance.intact_json(path, _FORMAT):
        with blaming(path):
            if content["version"] > _VERSION:
                raise ValueError(f"it has format version {content['version']}; upgrade maviseg")
            search = Search.model_validate(content["search"])
        if asked:
            search = search.model_copy(update=usual.model_dump(include={"background"}))
            search.classes = usual.classes
    elif lists and not asked:
        search = usual.model_copy(update={"background": all(map(background_class, lists))})
    words = {each.name: each.words for each in search.classes}
    known = {*map(name_key, words), "background"}
    others = distinct(name for names in lists for name in names if name_key(name) not in known)
    words |= {name: [name] for name in others}
    return search.model_copy(update={"classes": listed(words) if words else []})


def write_search(folder: Folder, search: Search) -> None:
    folder.fence.require(path := folder.masks / _FILE)
    files.write_json(path, {"format": _FORMAT, "version": _VERSION, "search": search.model_dump()})
