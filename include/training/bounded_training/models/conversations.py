"""The tokens of a prompt and its reply, or of a chat, with a mark on those that the model is to learn."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bounded_training.models.pretrained import MOST_CHARACTERS_PER_TOKEN, Pretrained
from bounded_training.records.labels import as_text

Message = dict[str, str]
MOST_MESSAGES = 64  # the last of a chat; the template is rendered once for each


class Passage(NamedTuple):
    """A stretch of tokens, and whether the loss is taken on them."""

    tokens: list[int]
    is_learnt: bool


def read_messages(value: Any) -> list[Message]:
    """Return a chat's messages up to its last reply. A column whose types were inferred may hold them as JSON."""
    given = json.loads(value) if isinstance(value, str) else value
    messages = [{"role": as_text(item["role"]), "content": _content_of(item["content"])} for item in given or ()]
    while messages and messages[-1]["role"] != "assistant":
        messages.pop()
    return messages[-MOST_MESSAGES:]


def _content_of(content: Any) -> str:
    if isinstance(content, list):  # of parts, as chat APIs store them
        return "".join(as_text(part.get("text") if isinstance(part, Mapping) else part) for part in content)
    return as_text(content)


def tokenize_text(pretrained: Pretrained, text: str) -> list[Passage]:
    """Return a text between the model's marks for start and end. All of it is learnt."""
    tokenizer = pretrained.tokenizer
    marked = [tokenizer.bos_token_id, *_tokens(pretrained, pretrained.cut(text)), tokenizer.eos_token_id]
    return [Passage([token for token in marked if token is not None], True)]


def tokenize_reply(pretrained: Pretrained, prompt: str, reply: str) -> list[Passage]:
    """Return a prompt and its reply, by the model's chat template, or without one with a line break between them."""
    tokenizer = pretrained.tokenizer
    if tokenizer.chat_template:
        return tokenize_chat(pretrained, [{"role": "user", "content": prompt}, {"role": "assistant", "content": reply}])
    asked = [tokenizer.bos_token_id, *_tokens(pretrained, _end_of(pretrained, prompt) + "\n")]
    answered = [*_tokens(pretrained, pretrained.cut(reply)), tokenizer.eos_token_id]
    return [Passage([token for token in side if token is not None], side is answered) for side in (asked, answered)]


def tokenize_chat(pretrained: Pretrained, messages: Sequence[Message]) -> list[Passage]:
    """Return a chat as the model's template writes it. What the assistant says is learnt, and nothing else."""

    def render(some: Sequence[Message], *, asks: bool = False) -> str:
        return str(pretrained.tokenizer.apply_chat_template(some, tokenize=False, add_generation_prompt=asks))

    whole, passages, done = render(messages), [], 0
    for number, message in enumerate(messages):
        if message["role"] != "assistant" or not number:
            continue
        asked, answered = render(messages[:number], asks=True), render(messages[: number + 1])
        # Some templates write an earlier reply in another way than the last. Such a reply is only context.
        if whole.startswith(answered) and answered.startswith(asked) and len(asked) >= done:
            passages.append(Passage(_tokens(pretrained, _end_of(pretrained, whole[done : len(asked)])), False))
            passages.append(Passage(_tokens(pretrained, pretrained.cut(whole[len(asked) : len(answered)])), True))
            done = len(answered)
    return passages


def fit_passages(passages: Sequence[Passage], max_tokens: int) -> tuple[list[int], list[bool]]:
    """Join the passages and cut them to length, the start first, so that a long prompt leaves room for its reply."""
    tokens = [token for passage in passages for token in passage.tokens]
    are_learnt = [passage.is_learnt for passage in passages for _ in passage.tokens]
    last_start = len(tokens) - len(passages[-1].tokens) if passages else 0
    start = max(0, min(len(tokens) - max_tokens, last_start - max_tokens // 2))
    return tokens[start : start + max_tokens], are_learnt[start : start + max_tokens]


def _end_of(pretrained: Pretrained, text: str) -> str:
    return text[-MOST_CHARACTERS_PER_TOKEN * pretrained.max_tokens :]


def _tokens(pretrained: Pretrained, text: str) -> list[int]:
    # Not verbose, or it would print the length of a record that is long.
    return list(pretrained.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
