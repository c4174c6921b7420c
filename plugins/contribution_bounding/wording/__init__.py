"""The sentences that logs, commands and pages share."""
