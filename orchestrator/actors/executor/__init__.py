"""The executor: starts workers, hands them commands and reports what they did."""
