"""Real pipelines with tiny random weights, tokenizers and VAEs included, saved to disk."""

import shutil
import string

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

LETTERS = string.ascii_lowercase + ".-()"


def _diffusers():
    return pytest.importorskip("diffusers")


def clip_tokenizer():
    pieces = [
        *LETTERS,
        *(f"{letter}</w>" for letter in LETTERS),
        "<|startoftext|>",
        "<|endoftext|>",
    ]
    vocabulary = {piece: number for number, piece in enumerate(pieces)}
    return transformers.CLIPTokenizer(vocab=vocabulary, merges=[], model_max_length=77)


def t5_tokenizer():
    pieces = [
        "<pad>",
        "</s>",
        "<unk>",
        "▁",
        "▁sky",
        *LETTERS,
        *(f"▁{letter}" for letter in LETTERS),
    ]
    return transformers.T5Tokenizer(vocab=[(piece, -1.0) for piece in pieces], extra_ids=0)


_SIZES = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
}
_CLIP_TEXT = {
    **_SIZES,
    "vocab_size": 62,
    "bos_token_id": 60,
    "eos_token_id": 61,
    "pad_token_id": 61,
    "projection_dim": 12,
}


def _diffusion_parts():
    vae = _diffusers().AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * 3,
        up_block_types=["UpDecoderBlock2D"] * 3,
        block_out_channels=[4, 4, 4],
        norm_num_groups=2,
        latent_channels=4,
        scaling_factor=1.5,
        shift_factor=0.06,
    )
    return {
        "vae": vae,
        "scheduler": _diffusers().FlowMatchEulerDiscreteScheduler(),
        "tokenizer": clip_tokenizer(),
    }


def flux():
    return _diffusers().FluxPipeline(
        transformer=_diffusers().FluxTransformer2DModel(
            in_channels=16,
            num_layers=19,
            num_single_layers=2,
            attention_head_dim=16,
            num_attention_heads=2,
            joint_attention_dim=24,
            pooled_projection_dim=16,
            axes_dims_rope=[4, 6, 6],
        ),
        text_encoder=transformers.CLIPTextModel(transformers.CLIPTextConfig(**_CLIP_TEXT)),
        text_encoder_2=transformers.T5EncoderModel(
            transformers.T5Config(
                vocab_size=70, d_model=24, d_kv=8, d_ff=32, num_layers=2, num_heads=2
            )
        ),
        tokenizer_2=t5_tokenizer(),
        **_diffusion_parts(),
    )


def sd3():
    def encoder():
        return transformers.CLIPTextModelWithProjection(transformers.CLIPTextConfig(**_CLIP_TEXT))

    return _diffusers().StableDiffusion3Pipeline(
        transformer=_diffusers().SD3Transformer2DModel(
            sample_size=16,
            in_channels=4,
            out_channels=4,
            num_layers=12,
            attention_head_dim=8,
            num_attention_heads=2,
            caption_projection_dim=16,
            joint_attention_dim=40,
            pooled_projection_dim=24,
            pos_embed_max_size=24,
        ),
        text_encoder=encoder(),
        text_encoder_2=encoder(),
        tokenizer_2=clip_tokenizer(),
        text_encoder_3=None,
        tokenizer_3=None,
        **_diffusion_parts(),
    )


def _unet(attends, **options):
    kinds = ["CrossAttn" * each for each in attends]
    return _diffusers().UNet2DConditionModel(
        sample_size=16,
        block_out_channels=[8] * len(kinds),
        down_block_types=[f"{kind}DownBlock2D" for kind in kinds],
        up_block_types=[f"{kind}UpBlock2D" for kind in reversed(kinds)],
        layers_per_block=1,
        norm_num_groups=2,
        attention_head_dim=2,
        **options,
    )


def _unet_parts():
    return _diffusion_parts() | {
        "scheduler": _diffusers().DDIMScheduler(
            1000, 0.00085, 0.012, "scaled_linear", steps_offset=1, clip_sample=False
        ),
        "text_encoder": transformers.CLIPTextModel(transformers.CLIPTextConfig(**_CLIP_TEXT)),
    }


def sd15():
    absent = {"safety_checker": None, "feature_extractor": None, "requires_safety_checker": False}
    unet = _unet([True, True, False], cross_attention_dim=16)
    return _diffusers().StableDiffusionPipeline(unet=unet, **_unet_parts(), **absent)


def sdxl():
    return _diffusers().StableDiffusionXLPipeline(
        unet=_unet(
            [False, True, True],
            cross_attention_dim=32,
            transformer_layers_per_block=[1, 1, 2],
            use_linear_projection=True,
            addition_embed_type="text_time",
            addition_time_embed_dim=4,
            projection_class_embeddings_input_dim=6 * 4 + 12,
        ),
        text_encoder_2=transformers.CLIPTextModelWithProjection(
            transformers.CLIPTextConfig(**_CLIP_TEXT)
        ),
        tokenizer_2=clip_tokenizer(),
        **_unet_parts(),
    )


def clip():
    vision = {**_SIZES, "image_size": 32, "patch_size": 8}
    return transformers.CLIPModel(
        transformers.CLIPConfig(text_config=_CLIP_TEXT, vision_config=vision, projection_dim=12)
    )


def siglip():
    text = {**_SIZES, "vocab_size": 70, "bos_token_id": None, "eos_token_id": 1, "pad_token_id": 0}
    vision = {**_SIZES, "image_size": 32, "patch_size": 8}
    model = transformers.SiglipModel(
        transformers.SiglipConfig(text_config=text, vision_config=vision)
    )
    # They start as zeros, which would hide a mistake with them.
    torch.nn.init.normal_(model.vision_model.head.attention.in_proj_bias, std=0.05)
    return model


def dino():
    return transformers.Dinov2Model(
        transformers.Dinov2Config(
            hidden_size=16, num_hidden_layers=3, num_attention_heads=2, image_size=32, patch_size=4
        )
    )


def sam():
    """Its checkpoints are for a side of 1024, as this is."""
    backbone = {
        "model_type": "sam2_hiera_det_model",
        "hidden_size": 8,
        "blocks_per_stage": [1, 1, 2, 1],
        "embed_dim_per_stage": [8, 16, 32, 64],
        "num_attention_heads_per_stage": [1, 1, 1, 1],
        "global_attention_blocks": [3],
    }
    vision = {"backbone_channel_list": [64, 32, 16, 8], "fpn_hidden_size": 32}
    config = transformers.Sam2Config(
        vision_config={"backbone_config": backbone, **vision},
        prompt_encoder_config={"hidden_size": 32},
        mask_decoder_config={"hidden_size": 32, "mlp_dim": 32, "num_attention_heads": 2},
        initializer_range=0.2,
    )
    model = transformers.Sam2Model(config)
    torch.nn.init.normal_(model.no_memory_embedding)  # it starts as zeros
    return model


def owlvit(full_size=False):
    text = {**_CLIP_TEXT, "max_position_embeddings": 32}
    vision = {} if full_size else {**_SIZES, "image_size": 32, "patch_size": 8}
    model = transformers.OwlViTForObjectDetection(
        transformers.OwlViTConfig(text_config=text, vision_config=vision, projection_dim=16)
    )
    for weight in (*model.box_head.parameters(), *model.class_head.parameters()):
        torch.nn.init.normal_(weight, std=weight.shape[-1] ** -0.5)  # or boxes saturate
    return model


def save(kind, folder, seed=0):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        makers = flux, sd3, sd15, sdxl, clip, siglip, dino, sam, owlvit
        next(make for make in makers if make.__name__ == kind)().save_pretrained(folder)
    tokenizers = {"clip": clip_tokenizer, "owlvit": clip_tokenizer, "siglip": t5_tokenizer}
    if tokenizer := tokenizers.get(kind):
        tokenizer().save_pretrained(folder)
    return folder


def altered(folder, target, change, part=""):
    """A copy of a model, in which change(name, tensor) gives each weight of one part."""
    for path in (shutil.copytree(folder, target) / part).glob("*.safetensors"):
        weights = {name: change(name, each.clone()) for name, each in load_file(path).items()}
        path.unlink()
        save_file(weights, path, {"format": "pt"})
    return target


def fine_tuned(name, tensor):
    return tensor + 0.01 * torch.randn_like(tensor) if ".1.mlp" in name else tensor
