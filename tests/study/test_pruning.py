from functools import partialmethod

from cohorts import cache_files

from atlasmith.run.cache import Cache
from atlasmith.study import edits


def partitions(study):
    return {name for name in cache_files(study.folder) if name.startswith(("cut-", "halves-"))}


def test_pruning_keeps_the_partitions_in_use_and_no_others(study, monkeypatch):
    monkeypatch.setattr(Cache, "prune", partialmethod(Cache.prune, allowance=0))
    superseded = partitions(study)
    study.configure(clusters=1)
    study.edit(edits.split_cluster, study.clusters()[0].id)
    assert len(study.clusters()) == 2
    in_use = partitions(study) - superseded
    assert sorted(name.split("-")[0] for name in in_use) == ["cut", "halves"]
    study.prune_cache()
    assert partitions(study) == in_use
