"""Job files, and the runner that streams their results to disk and resumes them."""

from fastrwa.jobs.costs import Estimate, estimate
from fastrwa.jobs.job import Job
from fastrwa.jobs.limits import LimitError
from fastrwa.jobs.runner import Progress, Summary, WorkerError, run
from fastrwa.jobs.store import OutputError

__all__ = ["Estimate", "Job", "LimitError", "OutputError", "Progress", "Summary", "WorkerError", "estimate", "run"]
