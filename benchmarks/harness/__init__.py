"""What the commands share: options, capped workers, timing jobs, tables and pictures."""
