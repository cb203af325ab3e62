"""Speed against peers, measured in one run, with the results checked equal."""
