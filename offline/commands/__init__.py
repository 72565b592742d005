"""The commands that `offline` adds to the `streamfilter` program."""

COMMANDS = {
    "demo": "offline.commands.demo:demo",
    "samples": "offline.commands.samples:samples",
    "fit": "offline.commands.fit:fit",
    "refit": "offline.commands.refit:refit",
    "smooth": "offline.commands.smooth:smooth",
    "forecast": "offline.commands.forecast:forecast",
    "simulate": "offline.commands.simulate:simulate",
}
