"""From a checked loglikelihood to its maximum and its adjusted surfaces."""
