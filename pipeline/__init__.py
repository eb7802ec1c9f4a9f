"""Config, plan, Ray tasks, manifest, report; and the command line."""
