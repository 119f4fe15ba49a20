"""Do one run: functions, commands, templates and output readers."""
