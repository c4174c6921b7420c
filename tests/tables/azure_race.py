"""Let two writers race to create one file after another on Azure, and print what became of each race."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from adlfs import AzureBlobFileSystem

from contribution_bounding.core.dataset import create_json
from contribution_bounding.core.storage import Location
from contribution_bounding.core.stores import require_exclusive_create

connection, container, races = sys.argv[1:]
stores = [AzureBlobFileSystem(connection_string=connection, skip_instance_cache=True) for _ in range(2)]
folders, start = [Location(store, container, "abfs://") for store in stores], Barrier(2)
stores[0].mkdir(container)
require_exclusive_create(folders[0])


def create(writer, name):
    start.wait()
    return create_json(folders[writer] / name, {"writer": writer})


with ThreadPoolExecutor(2) as pool:
    for name in map(str, range(int(races))):
        winners = [writer for writer, has_won in enumerate(pool.map(create, (0, 1), (name, name))) if has_won]
        print(json.dumps({"winners": winners, "stored": json.loads((folders[0] / name).read())["writer"]}))
