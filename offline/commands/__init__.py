"""The commands that `offline` adds to the `streamfilter` program."""

COMMANDS = {
    "demo": "offline.commands.demo:demo",
    "demo-feed": "offline.commands.demo:demo_feed",
    "samples": "offline.commands.demo:samples",
    "fit": "offline.commands.fit:fit",
    "refit": "offline.commands.fit:refit",
    "smooth": "offline.commands.tables:smooth",
    "forecast": "offline.commands.tables:forecast",
    "simulate": "offline.commands.tables:simulate",
}
