"""Commands that call agents and show their health."""
