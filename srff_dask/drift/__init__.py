"""This package tests whether two inputs come from one population, by maximum mean discrepancy."""
