"""One module a suite, each with `run(settings: Settings) -> str`, which returns Markdown.

A suite exists once docs/performance.md has a pair of markers with its module's name.
"""
