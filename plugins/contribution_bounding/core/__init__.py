"""The dataset as it is stored, which the provider writes and the trainer reads.

Both wheels ship this one folder: as `contribution_bounding.core`, and through a symbolic link as
`bounded_training.core`. Neither wheel owns a file of the other, so each installs and uninstalls alone. For that,
imports here are relative, and none is of Airflow or PyTorch.

- `storage` and `stores`: files on a disk or an object store, and their exclusive create
- `columns`: how a column is found by its name
- `documents`: the JSON files of a dataset, as types
- `dataset`: reading those files, and adding one
- `commit`: how a version comes to exist
- `access`: which versions open for training
- `coverage`: whom a stated epsilon does not cover
- `registry`: what several datasets share
- `people`, `composition` and `losses`: what each person in a registry has spent. Only these load Arrow and SciPy
"""

__version__ = "0.4.0"  # of both packages
