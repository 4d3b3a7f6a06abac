"""Every reason to distrust a result. Each check returns findings."""
