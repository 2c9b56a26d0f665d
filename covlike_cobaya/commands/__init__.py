"""The `covlike` command. It reads arguments, calls the layers below, and shows their results.

`main` runs one command, which is the module or folder of that name. All commands share
`arguments` for their flags, `outputs` for the files that they write, and `report` for what they
print. Their figures are in `plots`. No statistic is computed here.
"""
