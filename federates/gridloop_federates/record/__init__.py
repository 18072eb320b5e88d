"""The run record: a folder that is written as the run goes, and is enough to replay it."""
