"""Run cytonormpy on a folder of plates. It needs an older FlowIO, and so its own environment."""

import sys
from pathlib import Path


def main(folder):
    import cytonormpy
    import pandas as pd

    sheet = pd.read_csv(folder / "samples.csv").rename(columns={"file": "file_name"})
    sheet["reference"] = sheet.pop("control").map({"yes": "ref", "no": "other"})
    for clusters in (1, 4, 10):
        (out := folder / f"clusters{clusters:02}").mkdir()
        model = cytonormpy.CytoNorm()
        model.add_transformer(cytonormpy.AsinhTransformer(cofactors=150))
        model.run_fcs_data_setup(
            sheet.copy(), folder, output_directory=out, truncate_max_range=False
        )
        if clusters > 1:
            model.add_clusterer(cytonormpy.FlowSOM(n_clusters=clusters, seed=0))
            model.run_clustering(test_cluster_cv=False)
        model.calculate_quantiles()
        model.calculate_splines(goal=0)
        model.normalize_data(n_jobs=1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
