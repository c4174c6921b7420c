"""Charge the budget: one numbered reservation for each run, in its dataset or else in its registry.

A run is written down before it starts and never taken back, since even a failed run may have shown something.
Committing number N + 1 is also the test that no other run was reserved meanwhile.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Sequence

from msgspec.structs import replace

from bounded_training.core.access import require_not_expired
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Reservation
from bounded_training.errors import AlreadyTrainedError, TrainingError
from bounded_training.privacy.accounts import Account
from bounded_training.privacy.requests import Request, charge_of


def refuse_repeat(runs: Sequence[Reservation], version: int, twins: Collection[int] = ()) -> None:
    """Refuse a version that was trained on before, or one of whose `twins`, with the same ids and owners, was."""
    for run in runs:
        if run.kind == "training" and run.version == version:
            raise AlreadyTrainedError(f"Version {version} was already trained on, in run {run.run}.")
        if run.kind == "training" and run.version in twins:
            raise AlreadyTrainedError(
                f"Version {version} has the same records as version {run.version}, which was already trained on."
            )


def reserve(
    dataset: Dataset, request: Request, *, once: bool = False, twins: Collection[int] = (), token: str | None = None
) -> Reservation:
    """Charge the budget for a run, or refuse a run that would pass it.

    A reservation that has this `token` is returned as it is: it is that of a run which is being resumed.
    """
    token = token or secrets.token_hex(16)
    while True:
        account = Account.read(dataset)
        if own := next((run for run in account.own_runs if run.token == token), None):
            asked = (request.version, request.part, request.delta, request.charge)
            if (own.version, own.part, own.delta, charge_of(own)) != asked:
                raise TrainingError(
                    f"The checkpoint is of run {own.run}, which had another version or settings. "
                    "Repeat those, or give another checkpoint."
                )
            return replace(own, run=own.number_in_dataset)  # under which its steps were claimed
        if request.kind != "score":  # which belongs to a model whose run has begun
            require_not_expired(account.manifests, request.version)
        if once:
            refuse_repeat(account.own_runs, request.version, twins)
        if reservation := account.commit(request, token):
            return reservation
