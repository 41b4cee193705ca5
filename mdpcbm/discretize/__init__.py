"""From a problem and its waits to a grid, its costs, the renewal sweep and an MDP."""
