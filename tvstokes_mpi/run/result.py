"""What `denoise` and `denoise_block` return."""

from dataclasses import dataclass

from tvstokes_mpi.model.report import Report, solved_planes
from tvstokes_mpi.run.summary import span
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True, repr=False)
class Result:
    """A denoised image, and the report of how it came about.

    Attributes
    ----------
    image : ndarray
        In the input's units. It is `out` if that was given, and a DataArray if the input was one.
    report : Report
        A dictionary with the parameters as used, the noise that was found, and each step's certified gap.
    tau : ndarray or None
        The smoothed tangent field, if `save="tau"` was given.
    """

    image: Array
    report: Report
    tau: Array | None = None

    def __repr__(self) -> str:
        lines = [f"Result: image of shape {tuple(self.image.shape)}, {self.report['output_dtype']}"]
        if self.tau is not None:
            lines[0] += f"; tau of shape {self.tau.shape}"
        used = [plane["parameters"] for plane in solved_planes(self.report)]
        if not used:
            return f"{lines[0]}\n  no noise found"
        models = dict.fromkeys(str(each["noise"]) for each in used)
        level = span(each["sigma"] for each in used)
        lines.append(f"  noise: {' and '.join(models)}, sigma {level}")
        for number, step in enumerate(self.report["steps"].values(), 1):
            line = f"  step {number}: gap {step['gap']:.1e} after {step['iterations']} iterations"
            if not step["converged"]:
                line += ", not converged"
            lines.append(line)
        return "\n".join(lines)
