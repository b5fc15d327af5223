"""Run a refitting bootstrap on Dask. For a real cluster, give Client its scheduler's address."""

import joblib
from distributed import Client, LocalCluster

from sklearn_gof import ProjectedICMTest
from sklearn_gof.datasets import make_icm_logit


def main():
    X, y = make_icm_logit(random_state=0)
    test = ProjectedICMTest(bootstrap="refit", n_bootstrap=199, random_state=0)
    alone = test.fit(X, y).pvalue_

    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local), joblib.parallel_config(backend="dask"):
        spread = test.set_params(n_jobs=-1).fit(X, y).pvalue_
    print(f"p = {alone} on one worker, {spread} on Dask")


if __name__ == "__main__":
    main()
