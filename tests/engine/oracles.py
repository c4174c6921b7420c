"""Plain references that share no code with the engine. A graph is a dict from record id to a set of users."""

import itertools
from collections import Counter

import xxhash
from hypothesis import strategies


def spark_hash(seed, record_id):
    chained = xxhash.xxh64_intdigest(seed.to_bytes(8, "little", signed=True), 42)
    unsigned = xxhash.xxh64_intdigest(str(record_id).encode(), chained)
    return unsigned - (unsigned >> 63 << 64)


def shared_key(order, graph, capacity, seed, weights=None):
    degree = Counter(user for owners in graph.values() for user in owners)
    score = {
        "random": lambda record: 0,
        "weight": lambda record: -weights[record],
        "fewest_owners": lambda record: len(graph[record]),
        "least_contested": lambda record: sum(
            max(0, degree[user] - capacity[user]) * 2**20 // degree[user] for user in graph[record]
        ),
    }[order]
    return lambda record: (score(record), spark_hash(seed, record), str(record))


def algorithm_1(graph, capacity, preference, max_rounds=None):
    """Line by line from the paper. Returns the records added in each round, and those still eligible."""
    users = {user for owners in graph.values() for user in owners}
    saturated = {user for user in users if capacity[user] == 0}
    degree = dict.fromkeys(users, 0)
    eligible = {record for record, owners in graph.items() if not owners & saturated}
    added_by_round = []
    while eligible and len(added_by_round) != max_rounds:
        proposals = {}
        for user in users - saturated:
            neighbours = sorted((record for record in eligible if user in graph[record]), key=preference(user))
            proposals[user] = neighbours[: capacity[user] - degree[user]]
        added = {record for record in eligible if all(record in proposals[user] for user in graph[record])}
        if not added:
            break
        for record in added:
            eligible.remove(record)
            for user in graph[record]:
                degree[user] += 1
                if degree[user] == capacity[user]:
                    saturated.add(user)
        eligible = {record for record in eligible if not graph[record] & saturated}
        added_by_round.append(added)
    return added_by_round, eligible


def sequential_greedy(graph, capacity, key):
    room, kept = dict(capacity), set()
    for record in sorted(graph, key=key):
        if all(room[user] > 0 for user in graph[record]):
            kept.add(record)
            for user in graph[record]:
                room[user] -= 1
    return kept


def brute_force_size(graph, capacity):
    for size in range(len(graph), 0, -1):
        for records in itertools.combinations(graph.values(), size):
            if all(count <= capacity[user] for user, count in Counter(itertools.chain(*records)).items()):
                return size
    return 0


@strategies.composite
def problems(draw, most_records=30, fewest_owners=1):
    """A graph, and a capacity for every user."""
    users = [f"u{number}" for number in range(draw(strategies.integers(max(2, fewest_owners), 9)))]
    owners = strategies.sets(strategies.sampled_from(users), min_size=fewest_owners, max_size=4)
    ids = draw(strategies.lists(strategies.integers(-5, 500), min_size=3, max_size=most_records, unique=True))
    capacity = strategies.sampled_from([1, 1, 1, 2, 2, 3, 5, 0])
    return {record: draw(owners) for record in ids}, {user: draw(capacity) for user in users}
