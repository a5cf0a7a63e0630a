"""The default method, which chooses a search from what it can see of the problem.

`choice` makes that choice. The search for ample budgets is `portfolio`, which takes turns between
`es`, `coordinate` and `de`. The search for small budgets is `surrogate_es`. On a noisy objective,
`noise` wraps either of them. Given a width, `wide` runs further searches beside the portfolio, and
`narrow` spreads a batch over several iterations. With a shared key, `minibatch` runs instead.

Each module says where its constants come from. "Our own measurement" means that the value was
chosen while developing the method on the suites that `scripts/studies/quality.py` runs.

The name of a random draw, such as "leg" or "flight", is part of the stream that a seed gives, so
it must not be changed.
"""

from jaxpso.methods.auto.choice import Auto

__all__ = ["Auto"]
