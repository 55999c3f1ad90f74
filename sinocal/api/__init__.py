"""The public verbs: check what the user gave, run the stages, write the files."""
