"""The surface of `bounded_training`, printed from its own environment, beside a copy of the dataset `spent`."""

import json
import shutil
import sys
from pathlib import Path

import bounded_training
from bounded_training.cli import main
from tests.release import facts

MECHANISM = "--sample-rate 0.1 --steps 5 --delta 1e-6"
COMMANDS = {
    "epsilon": f"epsilon --capacity 2 --noise-multiplier 4 {MECHANISM}",
    "noise": f"noise --dataset spent --epsilon 1 {MECHANISM}",
    "sweep": f"sweep sweep.json --epsilon 1 {MECHANISM}",
    "train": f"train spent --output models --epsilon 1 --total-epsilon 5 {MECHANISM}",
    "spent": "spent spent",
    "bad input": "spent absent",
}
SINCE_0_3 = {
    "a score": f"train spent --output scored --epsilon 1 --score-epsilon 1 --name second {MECHANISM}",
    "spent with a score": "spent spent",
    "verify": "spent spent --verify a-model",
    "verify other weights": "spent spent --verify sweep.json",
}

if __name__ == "__main__":
    rows = [{"capacity": 1, "max_contribution": 1, "records_kept": 9}]
    Path("sweep.json").write_text(json.dumps({"capacities": rows}))
    found = [*facts.of_module(bounded_training), *facts.of_command(main)]
    found += facts.of_calls("bounded-training", main, COMMANDS)
    for name, pattern in (("model", "models/*/model.json"), ("privacy record", "spent/privacy/*2.json")):
        found += facts.of_json(name, json.loads(next(Path().glob(pattern)).read_text()))
    if sys.argv[1] not in ("d51de4b", "c05e9bb"):
        shutil.copytree(next(Path().glob("models/version-*")), "a-model")
        found += facts.of_calls("bounded-training", main, SINCE_0_3)
    print(json.dumps(found))
