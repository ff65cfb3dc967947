data { int n; array[2] int slips; }
parameters { vector<lower=0, upper=1>[2] slip; real<lower=0, upper=1> p; }
model { slips ~ binomial(n, slip); p ~ beta(8, 4); }
generated quantities {
  matrix[2, 3] table;
  for (i in 1:2) for (j in 1:3) table[i, j] = 10 * i + j + p;
  int wins = binomial_rng(5, p);
}
