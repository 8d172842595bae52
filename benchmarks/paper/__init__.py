"""The simulations of Zhang, Wan, Qin, Ma and Guo (2026), through the product's own estimators."""
