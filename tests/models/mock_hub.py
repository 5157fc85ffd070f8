"""A hub on loopback that serves folders, and tiny models in the real repositories' layouts."""

import hashlib
import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import diffusers
import torch
import transformers
from safetensors.torch import save_file

COMMIT = "1" * 40


def etag(name, content):
    if name.endswith((".json", ".txt")):
        return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()
    return hashlib.sha256(content).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(self.path)
        hub.requests.append((self.command, path))
        hub.flowing.wait()
        model, _, rest = path[1:].partition("/resolve/")
        revision, _, name = rest.partition("/")
        commit = hub.refs.get(revision, revision)
        file = hub.folders.get(commit, hub.root / model) / name
        status, content, headers = 200, b"", {"X-Repo-Commit": commit}
        if refusals := hub.refusing_once.get((self.command, name)):
            status, headers = refusals.pop(0)
        elif hub.refusal:
            status, headers = hub.refusal
        elif not (hub.root / model).is_dir():
            status, headers = 401, {"X-Error-Code": "RepoNotFound"}
        elif commit not in (COMMIT, *hub.folders):
            status, headers = 404, {"X-Error-Code": "RevisionNotFound"}
        elif not file.is_file():
            status, headers = 404, {} if hub.terse else headers | {"X-Error-Code": "EntryNotFound"}
        else:
            content = file.read_bytes()
            headers["ETag"] = f'"{etag(name, content)}"'
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET" and name != hub.breaking_off:
            self.wfile.write(content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class MockHub(ThreadingHTTPServer):
    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), Handler)
        self.root, self.requests, self.refusal = root, [], None
        self.flowing = threading.Event()  # cleared, it holds every answer back
        self.flowing.set()
        self.refs, self.folders, self.breaking_off = {"main": COMMIT}, {}, None
        self.refusing_once = {}  # for a method and a file, the next answers
        self.terse = False  # as a mirror is, whose 404 has no headers
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def push(self, folder, branch="main"):
        """Makes this folder a new commit of every model."""
        commit = self.refs[branch] = str(len(self.folders) + 2) * 40
        self.folders[commit] = folder
        self.requests.clear()
        return commit

    def downloads(self):
        return {
            path.split("/", 5)[5]
            for method, path in self.requests
            if method == "GET" and "/resolve/" in path
        }

    def asked_about_a_model(self):
        return any("/api/models" in path for _, path in self.requests)


_CLIP = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "projection_dim": 12}
_TRANSFORMER = {
    "attention_head_dim": 16,
    "num_attention_heads": 2,
    "joint_attention_dim": 40,
    "pooled_projection_dim": 24,
}
# Depths, vocabularies and names stay real. Only the widths change.
NARROW = {
    "AutoencoderKL": {"block_out_channels": [4, 4, 4, 4], "norm_num_groups": 2},
    "CLIPTextModel": _CLIP,
    "CLIPTextModelWithProjection": _CLIP,
    "T5EncoderModel": {"d_model": 40, "d_ff": 16, "d_kv": 4, "num_heads": 2},
    "FluxTransformer2DModel": _TRANSFORMER | {"axes_dims_rope": [4, 6, 6]},
    "SD3Transformer2DModel": _TRANSFORMER | {"caption_projection_dim": 32},
}


def fill_layout(layout, folder):
    """Copies a repository that has no weights, and puts random ones in the shards that it names."""
    shutil.copytree(layout, folder, copy_function=shutil.copyfile)
    for path in [folder, *folder.iterdir()]:
        path.chmod(0o755)
    for part, entry in json.loads((folder / "model_index.json").read_text()).items():
        if not isinstance(entry, list) or entry[1] not in NARROW:
            continue
        path = folder / part / "config.json"
        config = json.loads(path.read_text()) | NARROW[entry[1]]
        path.write_text(json.dumps(config))
        if entry[0] == "diffusers":
            model, stem = (
                getattr(diffusers, entry[1]).from_config(config),
                "diffusion_pytorch_model",
            )
        else:
            kind = getattr(transformers, entry[1])
            model, stem = kind(kind.config_class.from_dict(config)), "model"
        state = {
            name: each.to(torch.bfloat16, copy=True) for name, each in model.state_dict().items()
        }
        index = folder / part / f"{stem}.safetensors.index.json"
        shards = (
            json.loads(index.read_text())["weight_map"]
            if index.exists()
            else dict.fromkeys(state, f"{stem}.safetensors")
        )
        for shard in set(shards.values()):
            held = {name: state[name] for name in shards if shards[name] == shard}
            save_file(held, folder / part / shard, {"format": "pt"})
    return folder
