"""`make bench`, or `make bench ONLY="speed hard"`. Prints Markdown tables, and keeps them in `.bench`."""

from __future__ import annotations

import json
import sys

from benchmarks import datasets, local_engine, on_spark, reading, registry, training
from benchmarks.measure import WORK, job, measure

PARTS = {
    part.__name__: part
    for part in (
        local_engine.speed,
        local_engine.text,
        local_engine.cold,
        local_engine.scaling,
        local_engine.large,
        local_engine.memory,
        local_engine.hard,
        local_engine.chain,
        local_engine.optimum,
        local_engine.weighted,
        local_engine.shared,
        local_engine.pacing,
        local_engine.suspects,
        reading.mail,
        reading.known_users,
        reading.raw_search,
        datasets.tasks,
        datasets.requests,
        datasets.many_versions,
        datasets.reading_again,
        datasets.appending,
        datasets.retention,
        datasets.rules,
        datasets.ageing,
        registry.yearly,
        registry.member,
        registry.many_people,
        local_engine.exempt,
        on_spark.spark,
        on_spark.spark_large,
        on_spark.spark_capacities,
        training.training,
        training.recommended,
        training.defaults,
        training.language,
        training.scores,
        training.steps,
        training.audit,
    )
}


def main(names: list[str]) -> None:
    """Run these parts, or all, and print their tables."""
    if set(names) - PARTS.keys():
        raise SystemExit(f"The parts are: {' '.join(PARTS)}")
    WORK.mkdir(exist_ok=True)
    local_engine.warm_up()
    for name in names or PARTS:
        print(f"\n## {PARTS[name].__doc__}\n", flush=True)
        header, *rows = PARTS[name]()
        (WORK / f"{name}.json").write_text(json.dumps([header, *rows]))
        for row in [header, ["---"] * len(header), *rows]:
            print(f"| {' | '.join(row)} |", flush=True)
    if all((WORK / f"{name}.json").exists() for name in ("speed", "optimum")):
        print(f"\nChart: {measure(*job('chart', WORK)).answer}")


if __name__ == "__main__":
    main(sys.argv[1:])
