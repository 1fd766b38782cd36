"""The layout of the W&B workspace."""

from collections.abc import Sequence

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

STEP = "trainer/global_step"
"""The axis that Lightning's WandbLogger logs against."""


def _curve(title: str, *metrics: str, log: bool = False) -> panels.LinePlot:
    return panels.LinePlot(title=title, x=STEP, y=list(metrics), log_y=log or None)


def _against(title: str, x: str, y: str) -> panels.ScatterPlot:
    return panels.ScatterPlot(title=title, x=panels.SummaryMetric(x), y=panels.SummaryMetric(y), log_x=True)


def build_workspace(entity: str, project: str, name: str, metrics: Sequence[str]) -> workspaces.Workspace:
    """A workspace for the library's logs and the module's own `metrics`, of which the first ranks runs."""
    sections: dict[str, list] = {
        "Task": [
            *(_curve(metric, metric) for metric in metrics),
            _curve("Training loss, without the penalty", "admm/task_loss"),
        ],
        "ADMM": [
            _curve("Residuals", "admm/primal_residual", "admm/dual_residual", log=True),
            _curve("Relative gap", "admm/relative_gap", log=True),
            _curve("Codes changed", "admm/codes_changed"),
            _curve("Penalty", "admm/penalty"),
            _curve("rho", "admm/rho"),
            _curve("Phase (1 is ADMM)", "admm/phase"),
        ],
        "Storage": [
            _curve("Bytes", "storage/bytes", "storage/dense_bytes", log=True),
            _curve("Compression ratio", "storage/compression_ratio"),
            _curve("Bits per weight", "storage/bits_per_weight"),
            _curve("Density", "storage/density"),
            panels.WeavePanelSummaryTable(table_name="storage/layers"),
        ],
        "Pictures": [
            panels.MediaBrowser(title=picture.capitalize(), media_keys=[f"plots/{picture}"])
            for picture in ("histograms", "sparsity", "residuals")
        ],
        "Across runs": [
            _against(f"{metrics[0]} by file size", "storage/bytes", metrics[0]),
            _against(f"{metrics[0]} by rho", "admm/rho", metrics[0]),
        ],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[workspaces.Section(name=key, panels=own, is_open=True) for key, own in sections.items()],
        settings=workspaces.WorkspaceSettings(x_axis=STEP),
    )


def as_json(workspace: workspaces.Workspace) -> str:
    """The specification that saving would send. The library offers it only through a private method."""
    return workspace._to_model().spec.model_dump_json(by_alias=True, exclude_none=True, indent=2)
