"""What a fit returns. The methods here hold their documentation and a call."""
