"""What the user asked for (Policy), and what that means on this host (Plan)."""
