"""What a handler can use: jobs, routes, answers, dependencies and alerts."""
