"""The paper's section VI: its five studies, their curves, and verdicts on its claims. No I/O."""
