"""The selection on packed blocks: NumPy arrays on the executors, and one message for each block and shard.

Records are cut into *blocks*, and users are dealt to *shards*. A block knows who owns its records, and a shard knows
its users' room. Every piece of work is a list of steps, in which blocks ask and shards answer in turn.

Nothing here imports Spark. `spark/exchange.py` carries the messages.
"""
