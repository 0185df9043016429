"""Tests of how values go missing."""
