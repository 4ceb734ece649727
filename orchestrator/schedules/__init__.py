"""Works out when a schedule is due and what to run. The caller supplies the current time."""
