"""Tests of sparse tables and small strata, which fit the null alone to the observed counts."""
