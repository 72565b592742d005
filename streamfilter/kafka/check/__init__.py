"""`streamfilter check`: what is wrong with an application, and the cure. Nothing here writes or joins."""
