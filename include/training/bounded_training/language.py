"""Fine-tune a Hugging Face causal language model with LoRA."""

from __future__ import annotations

import importlib.util
import math
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from bounded_training.core.errors import hide_addresses
from bounded_training.core.storage import Location
from bounded_training.errors import TrainingError, require_number
from bounded_training.job import Settings, Trained, read_public
from bounded_training.per_record import train_private
from bounded_training.versions import Version

BATCH_SIZE, STEPS, LEARNING_RATE, CLIPPING_NORM = 64, 60, 3e-3, 0.1
MOST_CHARACTERS_PER_TOKEN = 20  # so that a huge text is not tokenised whole


class LanguageModel:
    """A pretrained model with a LoRA adapter, and its tokeniser."""

    def __init__(self, name: str, rank: int, max_tokens: int) -> None:
        if not all(map(importlib.util.find_spec, ("transformers", "peft"))):
            raise TrainingError("A language model needs transformers and peft: install the extra 'lm'.")
        import peft
        import transformers

        require_number("lora_rank", rank, 1, 1024, whole=True)
        require_number("max_tokens", max_tokens, 2, 2**20, whole=True)
        # Most processors only emulate the half precision that models are stored in, at a tenth of the speed.
        device, precision = ("cuda", "auto") if torch.cuda.is_available() else ("cpu", torch.float32)
        try:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)
            base = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=precision)
        except (OSError, ValueError) as error:  # about a public model, so it may be quoted
            cause = str(error).splitlines()[0].replace(name, hide_addresses(name))
            raise TrainingError(f"The model {hide_addresses(name)} does not load: {cause}") from None
        usual = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING.get(base.config.model_type)
        config = peft.LoraConfig(
            r=rank, lora_alpha=2 * rank, target_modules=usual or "all-linear", task_type="CAUSAL_LM"
        )
        with warnings.catch_warnings(action="ignore"):  # peft says that it adapts itself to GPT-2's layers
            self.model = peft.get_peft_model(base, config).to(device).eval()
        self.max_tokens = min(max_tokens, getattr(base.config, "max_position_embeddings", None) or max_tokens)

    def tokens(self, text: object) -> list[int]:
        """Return the tokens of a text. A text that is missing has none."""
        if text is None:
            return []
        tokenizer, cut = self.tokenizer, str(text)[: MOST_CHARACTERS_PER_TOKEN * self.max_tokens]
        words = tokenizer(cut, add_special_tokens=False, truncation=True, max_length=self.max_tokens)["input_ids"]
        marked = [tokenizer.bos_token_id, *words, tokenizer.eos_token_id]
        return [token for token in marked if token is not None][: self.max_tokens]

    def loss(self, text: object) -> torch.Tensor:
        """Return the mean loss over this text's own tokens."""
        ids = torch.tensor(self.tokens(text), device=self.model.device)
        logits = self.model(input_ids=ids[None, :-1], use_cache=False).logits[0]
        return torch.nn.functional.cross_entropy(logits.float(), ids[1:])

    def perplexity(self, texts: Sequence[object]) -> float:
        """Return the perplexity over some public texts."""
        counts = [len(self.tokens(text)) - 1 for text in texts]
        if max(counts, default=0) < 1:
            raise TrainingError("The public test data has no text.")
        with torch.no_grad():
            total = sum(float(self.loss(text)) * count for text, count in zip(texts, counts, strict=True) if count > 0)
        return round(math.exp(total / sum(count for count in counts if count > 0)), 2)

    def optimizer(self, learning_rate: float | None) -> torch.optim.Optimizer:
        """Return an optimiser for the adapter's weights."""
        return torch.optim.Adam(
            [item for item in self.model.parameters() if item.requires_grad], learning_rate or LEARNING_RATE
        )

    def save(self, folder: Location) -> None:
        """Write the adapter, as peft loads it."""
        with tempfile.TemporaryDirectory() as draft:
            self.model.save_pretrained(draft, save_embedding_layers=False)
            for file in Path(draft).glob("adapter_*"):
                (folder / file.name).write(file.read_bytes(), exclusive=True)


def fine_tune(settings: Settings, version: Version, checkpoint: Location) -> Trained:
    """Train an adapter on the version with DP-SGD."""
    column = settings.text_column
    public = [row[column] for row in read_public(settings.public_test, [column])]
    language = LanguageModel(str(settings.model), settings.lora_rank, settings.max_tokens)
    before = None if settings.public_test is None else language.perplexity(public)
    statement = train_private(
        version,
        language.model,
        language.optimizer(settings.learning_rate),
        lambda model, row: language.loss(row[column]),
        epsilon=settings.epsilon,
        delta=settings.delta,
        sample_rate=min(1, BATCH_SIZE / max(1, version.records))
        if settings.sample_rate is None
        else settings.sample_rate,
        steps=STEPS if settings.steps is None else settings.steps,
        max_grad_norm=CLIPPING_NORM,
        total_epsilon=settings.total_epsilon,
        once=settings.once,
        columns=[column],
        example={column: "A made-up record."},
        checkpoint=checkpoint.uri,
    )
    quality = {
        "public_test_perplexity": language.perplexity(public) if public else None,
        "untrained_perplexity": before,
    }
    return Trained(statement | quality | {"base_model": settings.model}, language.save)
