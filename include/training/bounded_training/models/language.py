"""Fine-tune a Hugging Face causal language model with LoRA: on texts, on prompts and replies, or on chats."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import torch

from bounded_training.errors import TrainingError
from bounded_training.gradients.prepared import Row
from bounded_training.job import Job, Settings, read_public
from bounded_training.models import conversations
from bounded_training.models.pretrained import BATCH_SIZE, CLIPPING_NORM, STEPS, Pretrained
from bounded_training.privacy.model_card import CARD_FILE
from bounded_training.records.labels import as_text

NOT_LEARNT = -100
MOST_LOSS = 10  # for each token, in a private score: about that of guessing among 22,000 tokens
LENGTH_STEP = 8  # records are padded to a multiple of this, so that many have one shape
MADE_UP_CHAT = [{"role": "user", "content": "A made-up question?"}, {"role": "assistant", "content": "An answer."}]


@dataclass(frozen=True)
class LanguageModel:
    """A pretrained causal model, and the columns that it learns from."""

    pretrained: Pretrained
    settings: Settings

    @classmethod
    def load(cls, settings: Settings) -> LanguageModel:
        """Load the model that the settings name, and refuse columns that it cannot learn from."""
        if bool(settings.prompt_column) != bool(settings.reply_column):
            raise TrainingError("prompt_column and reply_column go together: give both, or neither.")
        if settings.prompt_column and settings.messages_column:
            raise TrainingError("Give either prompt_column and reply_column, or messages_column.")
        pretrained = Pretrained(str(settings.model), "CAUSAL_LM", settings.lora_rank, settings.max_tokens)
        if settings.messages_column and not pretrained.tokenizer.chat_template:
            raise TrainingError("messages_column needs a model with a chat template, such as an instruction-tuned one.")
        return cls(pretrained, settings)

    @property
    def example(self) -> Row:
        """A made-up record, with the columns that are read."""
        settings = self.settings
        if settings.messages_column:
            return {settings.messages_column: MADE_UP_CHAT}
        names = [settings.prompt_column, settings.reply_column] if settings.prompt_column else [settings.text_column]
        return dict.fromkeys(map(str, names), "A made-up record.")

    def prepare(self, row: Row) -> dict[str, torch.Tensor]:
        """Return a record's tokens, and for each the token that is to follow it. A record without a text has none."""
        settings, passages = self.settings, []
        if settings.messages_column:
            if messages := conversations.read_messages(row[settings.messages_column]):
                passages = conversations.tokenize_chat(self.pretrained, messages)
        elif settings.prompt_column:
            if (reply := row[str(settings.reply_column)]) is not None:
                passages = conversations.tokenize_reply(
                    self.pretrained, as_text(row[settings.prompt_column]), as_text(reply)
                )
        elif row[settings.text_column] is not None:
            passages = conversations.tokenize_text(self.pretrained, as_text(row[settings.text_column]))
        tokens, are_learnt = conversations.fit_passages(passages, self.pretrained.max_tokens)
        targets = [
            token if is_learnt else NOT_LEARNT for token, is_learnt in zip(tokens[1:], are_learnt[1:], strict=True)
        ]
        # No token looks at those after it, so padding at the end needs no mask.
        length = min(self.pretrained.max_tokens, LENGTH_STEP * max(1, math.ceil(len(targets) / LENGTH_STEP)))
        padding = length - len(targets)
        return {
            "tokens": torch.tensor(tokens[:-1] + [0] * padding),
            "targets": torch.tensor(targets + [NOT_LEARNT] * padding),
        }

    def perplexity(self, rows: Sequence[Row]) -> float:
        """Return the perplexity over what is learnt of some public records."""
        model, total, count = self.pretrained.model, 0.0, 0
        for row in rows:
            record = {name: tensor.to(model.device) for name, tensor in self.prepare(row).items()}
            learnt = int((record["targets"] != NOT_LEARNT).sum())
            with torch.no_grad():
                total, count = total + learnt * float(loss_of(model, record)), count + learnt
        if not count:
            raise TrainingError("The public test data has no text.")
        return round(math.exp(total / count), 2)


def loss_of(model: Any, record: dict[str, torch.Tensor]) -> torch.Tensor:
    """Return the mean loss over the tokens of one record that are learnt."""
    logits, targets = model(input_ids=record["tokens"][None], use_cache=False).logits[0].float(), record["targets"]
    is_learnt = targets != NOT_LEARNT
    losses = -logits.log_softmax(-1).gather(-1, targets.clamp(min=0)[:, None])[:, 0]
    mean: torch.Tensor = (losses * is_learnt).sum() / is_learnt.sum().clamp(min=1)
    return mean


def fine_tune(job: Job) -> dict[str, Any]:
    """Train an adapter with DP-SGD, save it as peft loads it, and return the figures on the public test data."""
    settings, language = job._settings, LanguageModel.load(job._settings)
    pretrained, example = language.pretrained, language.example
    if settings.messages_column:
        example = _require_chats(job, language)
    public = read_public(settings.public_test, list(example))
    before = None if settings.public_test is None else language.perplexity(public)
    job.train(
        pretrained.model,
        pretrained.optimizer(settings.learning_rate),
        loss_of,
        sample_rate=min(1, BATCH_SIZE / max(1, job.version.records)),
        steps=STEPS,
        max_grad_norm=CLIPPING_NORM,
        columns=list(example),
        example=example,
        prepare=language.prepare,
    )

    def loss(model: Any, row: Row) -> torch.Tensor:
        return loss_of(model, {name: tensor.to(model.device) for name, tensor in language.prepare(row).items()})

    job.evaluate(pretrained.model, loss, bounds=(0, MOST_LOSS), columns=list(example), example=example)
    pretrained.model.save_pretrained(job.folder, save_embedding_layers=False)
    pretrained.tokenizer.save_pretrained(job.folder)
    (job.folder / CARD_FILE).unlink(missing_ok=True)  # peft's blank form
    after = language.perplexity(public) if public else None
    return {"public_test_perplexity": after, "untrained_perplexity": before, "base_model": settings.model}


def _require_chats(job: Job, language: LanguageModel) -> Row:
    """Return a made-up chat in the form of the version's column. Refuse if nothing could be learnt from it."""
    column = str(job._settings.messages_column)
    kind = job.version._schema([column]).field(column).type
    fields = getattr(kind, "value_type", None)
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if not is_text and not (
        fields is not None and pa.types.is_struct(fields) and {"role", "content"} <= set(fields.names)
    ):
        raise TrainingError(f"The column '{column}' must hold lists of messages, each with a role and a content.")
    example = {column: json.dumps(MADE_UP_CHAT) if is_text else MADE_UP_CHAT}
    if (language.prepare(example)["targets"] == NOT_LEARNT).all():
        raise TrainingError("The model's chat template does not mark where a reply begins, so nothing would be learnt.")
    return example
