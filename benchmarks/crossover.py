"""Seconds for 64 draws by each solver, as the data grow. It sets the size at which solver=None switches."""

from common import header, parser, row, start, timed
from large_data import MEDIUM, draw, load

import gpytorch_pathwise as pw

if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--rows", type=int, nargs="+", default=[4000, 8000, 12000])
    args = start(arguments)
    header("rows: Cholesky / conjugate gradients, s", *MEDIUM)
    for rows in args.rows:
        cells = []
        for name in MEDIUM:
            model = load(args.data, name, args.device, rows)[0]
            solvers = (pw.solvers.Cholesky(), pw.solvers.ConjugateGradients())
            cells.append(" / ".join(f"{timed(lambda m=model, s=s: draw(m, s))[0]:.1f}" for s in solvers))
        row(f"{rows:,}", *cells)
