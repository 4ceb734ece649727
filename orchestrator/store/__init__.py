"""All SQL. Functions take an open transaction and leave the commit to the Store."""
