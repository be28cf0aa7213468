"""The price's derivative in every number of a case, and the traders' measures of risk."""
