"""Load a Hugging Face model with a LoRA adapter, for the shipped trainers."""

from __future__ import annotations

import importlib.util
import warnings
from typing import Any

import torch

from bounded_training.core.errors import hide_addresses
from bounded_training.errors import TrainingError, require_number
from bounded_training.gradients.randomness import seed_shared_generators, shared_generators_restored

BATCH_SIZE, STEPS, LEARNING_RATE, CLIPPING_NORM = 64, 60, 3e-3, 0.1
MOST_CHARACTERS_PER_TOKEN = 20  # so that a huge text is not tokenised whole
MODEL_CLASSES = {"CAUSAL_LM": "AutoModelForCausalLM", "SEQ_CLS": "AutoModelForSequenceClassification"}


class Pretrained:
    """A pretrained model with a new adapter, and its tokeniser. `task` is peft's name for what it does."""

    def __init__(self, name: str, task: str, rank: int, max_tokens: int, **settings: Any) -> None:
        if not all(map(importlib.util.find_spec, ("transformers", "peft"))):
            raise TrainingError("A pretrained model needs transformers and peft: install the extra 'lm'.")
        import peft
        import transformers

        require_number("lora_rank", rank, 1, 1024, whole=True)
        require_number("max_tokens", max_tokens, 2, 2**20, whole=True)
        # Most processors only emulate the half precision that models are stored in, at a tenth of the speed.
        device, precision = ("cuda", "auto") if torch.cuda.is_available() else ("cpu", torch.float32)
        try:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)
            with shared_generators_restored():
                seed_shared_generators(0)  # so that a resumed run has the same frozen weights where the files lack some
                base = getattr(transformers, MODEL_CLASSES[task]).from_pretrained(name, dtype=precision, **settings)
        except (OSError, ValueError) as error:  # about a public model, so it may be quoted
            cause = str(error).splitlines()[0].replace(name, hide_addresses(name))
            raise TrainingError(f"The model {hide_addresses(name)} does not load: {cause}") from None
        usual = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING.get(base.config.model_type)
        config = peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=usual or "all-linear", task_type=task)
        with warnings.catch_warnings(action="ignore"):  # peft says that it adapts itself to GPT-2's layers
            self.model = peft.get_peft_model(base, config).to(device).eval()
        positions = getattr(base.config, "max_position_embeddings", None) or max_tokens
        self.max_tokens: int = min(max_tokens, positions, self.tokenizer.model_max_length)

    def cut(self, text: str) -> str:
        """Return as much of a text's start as could fit into the model."""
        return text[: MOST_CHARACTERS_PER_TOKEN * self.max_tokens]

    def optimizer(self, learning_rate: float | None) -> torch.optim.Optimizer:
        """Return an optimiser for the adapter's weights."""
        trained = [item for item in self.model.parameters() if item.requires_grad]
        return torch.optim.Adam(trained, learning_rate or LEARNING_RATE)
