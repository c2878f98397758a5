"""From an observation as it arrives to one that later stages can trust: checked, repaired, and of known noise."""
