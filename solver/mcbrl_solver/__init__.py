"""The point-based MOMDP solver behind `mcbrl_ppl`. Private: any name here may change."""
