"""Other people's files as typed columns: text, numbers and times."""
