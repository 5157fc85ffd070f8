import accelerate
import diffusers
import numpy as np
import pytest
import torch
import transformers

import maviseg
from maviseg.capture import flux, sd3
from maviseg.core.vocabulary import BACKGROUND_WORDS
from maviseg.io.images import Photograph
from maviseg.pipeline.query import Query
from tests import tiny_models
from tests.models.test_transformers import assert_near, hook_count
from tests.support import data_path

WORDS = ["dog", "cat", "mat"]
# The tiny T5 starts many words with the same letter's token.
pytestmark = pytest.mark.filterwarnings("ignore:.*first piece", "ignore:the default layers")


def load(tiny, kind, **options):
    return maviseg.Segmenter.from_pretrained(
        tiny(kind), **{"resolution": (64, 48), "device": "cpu", **options}
    )


def stock(tiny, kind):
    absent = {"text_encoder_3": None, "tokenizer_3": None} if kind == "sd3" else {}
    pipeline = diffusers.DiffusionPipeline.from_pretrained(tiny(kind), **absent)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def count_calls(module):
    calls = []
    module.register_forward_hook(lambda *_: calls.append(1))
    return calls


@pytest.mark.parametrize("kind", ["flux", "sd3", "clip"])
def test_from_pixels_and_words_to_a_mask(kind, tiny, photo):
    segmenter = load(tiny, kind)
    result = segmenter(photo, {"pet": ["dog", "cat"], "mat": "mat"}, background=True)
    assert result.classes == ("background", "pet", "mat")
    assert result.labels.shape == (67, 90) and result.scores.shape == (6, 8, 3)
    assert result.overlay().height > 67 and np.array_equal(result.mask(), result.labels)

    capture = segmenter.capture(np.array(photo), "dog|cat, mat", background=True)
    assert capture.concepts == (*BACKGROUND_WORDS, "dog", "cat", "mat")
    field = capture.refine().reshape(6, 8, 10)
    expected = torch.stack([field[..., :7].amax(-1), field[..., 7:9].amax(-1), field[..., 9]], -1)
    assert np.array_equal(result.scores, expected)
    assert not torch.equal(
        segmenter.capture(photo.rotate(180), capture.concepts).scores, capture.scores
    )


@pytest.mark.parametrize("kind", ["flux", "sd3"])
def test_own_pipeline_gives_the_same_and_is_left_as_it_was(kind, tiny, photo):
    pipeline = stock(tiny, kind)
    modules = [part for part in pipeline.components.values() if isinstance(part, torch.nn.Module)]
    before = [(list(module.state_dict()), module.dtype) for module in modules]
    found = maviseg.Segmenter(pipeline, resolution=(64, 48)).capture(photo, WORDS)
    assert [(list(module.state_dict()), module.dtype) for module in modules] == before
    assert hook_count(pipeline.transformer) == 0
    for offload in (False, True):
        expected = load(tiny, kind, dtype=torch.float32, offload=offload).capture(photo, WORDS)
        assert_near(found.scores, expected.scores)
        assert found.source == expected.source
    assert load(tiny, kind, dtype=torch.bfloat16).source == found.source


def offload_models(pipeline):
    pipeline.enable_model_cpu_offload(device="cpu")


def offload_layers(pipeline):
    # What enable_sequential_cpu_offload does. It asks for "cpu:0", which accelerate can't use.
    for part in pipeline.components.values():
        if isinstance(part, torch.nn.Module):
            accelerate.cpu_offload(part, torch.device("cpu"))


@pytest.mark.parametrize("kind", ["flux", "sd3"])
@pytest.mark.parametrize("offload", [offload_models, offload_layers])
def test_offloaded_pipeline(kind, offload, tiny, photo):
    pipeline = stock(tiny, kind)
    expected = maviseg.Segmenter(pipeline, resolution=32).capture(photo, WORDS)
    offload(pipeline)
    found = maviseg.Segmenter(pipeline, resolution=32).capture(photo, WORDS)
    assert_near(found.scores, expected.scores)
    assert found.source == expected.source


def test_flux_loads_and_runs_only_what_it_needs(tiny, photo, monkeypatch):
    monkeypatch.setattr(
        transformers.CLIPTextModel,
        "from_pretrained",
        lambda *_, **__: pytest.fail("CLIP was loaded"),
    )
    segmenter = load(tiny, "flux", layers=[3, 5])
    model = segmenter.model
    assert len(model.network.transformer_blocks) == 6
    assert len(model.network.single_transformer_blocks) == 0
    assert model._vae.decoder is None
    encodings = count_calls(model._vae.encoder)
    assert segmenter.capture(photo, WORDS).scores.shape == (3, 48, 3) and len(encodings) == 1


def noised(pipeline, pixels, sigma):
    clean = (pipeline.vae.encode(2 * pixels - 1).latent_dist.mean - 0.06) * 1.5
    return (1 - sigma) * clean + sigma * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(4)
    )


@torch.no_grad()
def test_flux_inputs_follow_the_stock_pipeline(tiny, photo):
    pipeline, image = stock(tiny, "flux"), photo.resize((64, 48))
    found = maviseg.Segmenter(pipeline, resolution=(64, 48), prompt="a dog").capture(image, WORDS)
    states = pipeline._get_t5_prompt_embeds(["a dog", *WORDS], max_sequence_length=256)
    pixels = torch.tensor(np.array(image)).permute(2, 0, 1)[None] / 255
    for step, sigma in enumerate((0.75, 0.5, 0.25)):
        latents = pipeline._pack_latents(noised(pipeline, pixels, sigma), 1, 4, 12, 16)
        expected = flux.concept_attention(
            pipeline.transformer,
            latents,
            states[:1],
            states[None, 1:, 0],
            sigma=sigma,
            grid=(6, 8),
            layers=range(10, 19),
        )
        assert_near(found.scores[step], expected[0])
        assert_near(found.features[step], expected[1])


@torch.no_grad()
def test_sd3_inputs_follow_the_stock_pipeline(tiny, photo):
    pipeline = stock(tiny, "sd3")
    segmenter = maviseg.Segmenter(pipeline, resolution=(64, 48))
    assert segmenter.source["sigmas"] == pytest.approx([0.278049, 0.515072, 0.675082], abs=1e-6)
    states, _, pooled, _ = pipeline.encode_prompt(
        "dog red hen", None, None, do_classifier_free_guidance=False, max_sequence_length=77
    )
    sigma = segmenter.source["sigmas"][1]
    latents = noised(pipeline, segmenter.model._resize(photo), sigma)
    expected, _ = sd3.text_attention(
        pipeline.transformer, latents, states, pooled, [(1, 4), (4, 10)], sigma=sigma, layers=[9]
    )
    assert_near(segmenter.capture(photo, ["dog", "red hen"]).scores[1], expected)


def test_sd3_vocabulary_longer_than_one_prompt(tiny, photo):
    segmenter, words = load(tiny, "sd3"), [letter * 15 for letter in "abcdefg"]
    with pytest.warns(UserWarning, match="fill 2 prompts"):
        found = segmenter.capture(photo, words).scores
    parts = [segmenter.capture(photo, part).scores for part in (words[:5], words[5:])]
    assert torch.equal(found, torch.cat(parts, -1))


def test_concepts_that_begin_with_the_same_token(tiny, photo):
    with pytest.warns(UserWarning, match="'sky' and 'skyscraper'"):
        load(tiny, "flux", layers=[0])(photo, ["sky", "dog", "skyscraper"])


@pytest.mark.parametrize("kind", ["flux", "sd3"])
def test_layers_one_by_one_come_from_the_same_passes(kind, tiny, photo):
    ready = load(tiny, kind, layers=[1, 2]).open(Photograph(photo), by_layer=True)
    both, first, second = (ready.scores(Query(WORDS), layer) for layer in (None, 1, 2))
    assert_near(first.values, load(tiny, kind, layers=[1]).capture(photo, WORDS).scores)
    assert_near(both.features, (first.features + second.features) / 2)


def test_shallow_model_reads_the_same_relative_depth(tiny):
    pipeline = stock(tiny, "flux")
    pipeline.transformer.transformer_blocks = pipeline.transformer.transformer_blocks[:8]
    with pytest.warns(UserWarning, match="only 8 blocks"):
        assert maviseg.Segmenter(pipeline).source["layers"] == [4, 5, 6, 7]


def generate(pipeline, **options):
    generator = torch.Generator().manual_seed(1)
    size = {"width": 64, "height": 48, "max_sequence_length": 16}
    return pipeline(
        prompt="a dog",
        num_inference_steps=3,
        generator=generator,
        output_type="np",
        **size,
        **options,
    ).images


@pytest.mark.parametrize(
    "options",
    [{"num_images_per_prompt": 2}, {"negative_prompt": "a cat", "true_cfg_scale": 2.0}],
    ids=["batch", "negative prompt"],
)
def test_recording_while_flux_generates(options, tiny):
    pipeline, passes = stock(tiny, "flux"), []
    handle = pipeline.transformer.register_forward_pre_hook(
        lambda _, __, kwargs: passes.append(kwargs), with_kwargs=True
    )
    expected = generate(pipeline, **options)
    handle.remove()
    with flux.record(pipeline, WORDS, steps=[1]) as captures:
        assert np.array_equal(generate(pipeline, **options), expected)
    assert hook_count(pipeline.transformer) == 0 and len(captures) == len(expected)

    call = passes[len(passes) // 3]
    concepts = pipeline._get_t5_prompt_embeds(WORDS, max_sequence_length=256)[None, :, 0]
    inputs = call["hidden_states"][-1:], call["encoder_hidden_states"][-1:], concepts
    scores, _ = flux.concept_attention(
        pipeline.transformer,
        *inputs,
        sigma=call["timestep"][0],
        grid=(6, 8),
        layers=range(10, 19),
        pooled=call["pooled_projections"][-1:],
    )
    assert_near(captures[-1].scores, scores)
    assert (captures[-1].grid, captures[-1].size) == ((6, 8), (64, 48))


def test_recording_two_steps_that_share_a_noise_level(tiny):
    pipeline = stock(tiny, "flux").to(torch.bfloat16)
    with flux.record(pipeline, WORDS, layers=[0]) as captures:
        generate(pipeline, sigmas=[1.0, 0.9995, 0.5], negative_prompt="a cat", true_cfg_scale=2.0)
    assert captures[0].source["sigmas"] == [1, 1, 0.5]


def test_kontext(tiny, photo):
    pipeline = stock(tiny, "flux")
    kontext = diffusers.FluxKontextPipeline(**pipeline.components)
    found, expected = (
        maviseg.Segmenter(each, resolution=32).capture(photo, WORDS) for each in (kontext, pipeline)
    )
    assert torch.equal(found.scores, expected.scores)
    with flux.record(kontext, WORDS, layers=[0]) as captures:
        generate(kontext, image=photo.resize((32, 32)), max_area=64 * 48, _auto_resize=False)
    assert (captures[0].grid, captures[0].scores.shape) == ((6, 8), (48, 3))


@torch.no_grad()
def test_clip_reads_query_query_attention_without_residual_or_mlp(tiny, photo):
    from maviseg.models.clip import OPENAI_STATISTICS
    from maviseg.models.pixels import normalised_pixels

    model, tokenizer = (
        transformers.CLIPModel.from_pretrained(tiny("clip")),
        tiny_models.clip_tokenizer(),
    )
    found = maviseg.Segmenter(model, tokenizer=tokenizer, resolution=32, templates=["{}"]).capture(
        photo, WORDS
    )
    last = model.vision_model.encoder.layers[-1]
    last.self_attn.k_proj = last.self_attn.q_proj
    inputs = []
    last.layer_norm1.register_forward_pre_hook(lambda _, args: inputs.append(args[0]))
    model.vision_model(normalised_pixels([photo], (32, 32), OPENAI_STATISTICS))
    states = inputs[0]
    dense = model.visual_projection(
        model.vision_model.post_layernorm(last.self_attn(last.layer_norm1(states))[0])
    )[0, 1:]
    text = model.get_text_features(**tokenizer(WORDS, return_tensors="pt")).pooler_output
    assert_near(found.scores, torch.cosine_similarity(dense[:, None], text, dim=-1))


def test_clip_with_dino_features(tiny, photo):
    found = load(tiny, "clip", features_model=tiny("dino")).capture(photo, WORDS)
    expected = load(tiny, "dino").capture(photo, clicks={"a": [(1, 1)]})
    assert found.grid == (12, 16) and torch.equal(found.features, expected.features)


@pytest.mark.parametrize("family", ["ViT", "Dinov2WithRegisters", "DINOv3ViT"])
def test_other_dino_families(family, photo):
    config = getattr(transformers, f"{family}Config")(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=2, image_size=32, patch_size=8
    )
    model = getattr(transformers, f"{family}Model")(config).eval()
    capture = maviseg.Segmenter(model, resolution=(48, 32), layers=[0, 1]).capture(
        photo, clicks={"corner": [(89, 66)]}
    )
    assert capture.features.shape == (24, 32) and capture.scores[:, 0].argmax() == 23


def test_clicks_segment_a_real_photograph():
    from maviseg.evaluation import benchmarks, layouts

    voc = benchmarks.benchmark_named("voc")
    sample = layouts.open_dataset(voc, data_path("datasets")).samples[1]
    image, truth = sample.image, sample.truth(voc)
    points = [np.argwhere(truth == label)[:, ::-1] for label in (0, 1)]
    clicks = {
        name: found[:: len(found) // 10].tolist()
        for name, found in zip(["rest", "plane"], points, strict=True)
    }
    labels = maviseg.Segmenter(data_path("dinov2-small"))(image, clicks=clicks).labels
    assert (labels == truth)[truth < 2].mean() > 0.85 > (truth == 0)[truth < 2].mean()


@pytest.mark.parametrize(
    ("kind", "options", "call", "message"),
    [
        ("dino", {}, {"concepts": WORDS}, "reads no text"),
        ("dino", {}, {"clicks": {"a": [(90, 3)]}}, "outside the 90×67 image"),
        ("dino", {}, {"clicks": {"a": (3, 3, 3)}}, "list of"),
        ("dino", {"anchors": {"dog": torch.ones(16)}}, {"concepts": WORDS}, "nothing for cat, mat"),
        ("dino", {"anchors": {"dog": torch.ones(5)}}, {}, "5 channels"),
        ("dino", {"prompt": "a"}, {}, "takes no prompt"),
        ("dino", {"resolution": 9000}, {}, "resolution"),
        ("dino", {"device": "abacus"}, {}, "device"),
        ("clip", {}, {"clicks": {"a": [(1, 1)]}}, "need a DINO model"),
        ("clip", {}, {}, "concepts is missing"),
        ("clip", {}, {"concepts": ["dog", "Dog"]}, "twice"),
        ("clip", {"alpha": 2}, {"concepts": WORDS}, "alpha"),
        ("flux", {"layers": [19]}, {}, "layers"),
        ("sd3", {}, {"concepts": ["a" * 80]}, "80 tokens"),
    ],
)
def test_mistakes(kind, options, call, message, tiny, photo):
    with pytest.raises(ValueError, match=message):
        load(tiny, kind, **options)(photo, **call)
