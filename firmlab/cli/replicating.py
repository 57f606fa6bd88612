"""`firmlab replicate`."""

import shutil
import sys
from pathlib import Path


def replicate(paper: str | None = None, /, *, out: Path = Path("runs/replication")) -> None:
    """Recompute published results and set them beside the papers' figures.

    Parameters
    ----------
    paper
        One of aguirre, warusawitharana, bental-peled and cerulli; by default all of them.
    out
        The folder for scorecard.html and scorecard.csv.
    """
    from firmlab.replication import papers, scorecard

    chosen = [papers.find(paper)] if paper else list(papers.PAPERS.values())
    out.mkdir(parents=True, exist_ok=True)
    results = {}
    for each in chosen:
        print(f"Recomputing {each.citation} ...", file=sys.stderr)
        results[each.citation] = each.comparisons()
    print(scorecard.as_text(results, min(shutil.get_terminal_size((100, 24)).columns, 100)))
    print(f"\nScorecard: {scorecard.write(results, out)}")
