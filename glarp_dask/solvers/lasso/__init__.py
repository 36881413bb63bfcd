"""Penalised regressions of many targets on one lagged design.

**The problem.** Over its n usable rows, each target minimises

    (1/n) Σ ℓ(x, η) + λ Σ_j w_j (ρ |a_j| + ½ (1 − ρ) a_j²),    η = b + Xa + U′g + offset

with each a_j within bounds that include 0. X holds the lagged features and U the unpenalised inputs. A weight
w_j of 0 frees a column, and infinity forbids it. With groups, the Euclidean norm of one source's lags
replaces their sum of |a|. The loss ℓ and the dispersion come from the family:

    gaussian             ½ (x − η)²                  the standard deviation, which is not in the loss
    poisson              e^η − xη
    bernoulli, binomial  N log(1 + e^η) − xη         trials N
    negative_binomial    (x + k) log(k + e^η) − xη   size k, estimated within 10⁻³ to 10⁵
    exponential          η + x e^−η
    com_poisson          log Z(η, ν) − xη            ν, estimated within 0.02 to 20
    gumbel               log σ + z + e^−z            σ, with z = (x − η)/σ + γ

COM-Poisson's η is the natural parameter, so a new ν needs a new fit of η. Its series Z = Σ_j e^{jη} / (j!)^ν
is summed for many cells at once, or expanded asymptotically when the mean passes about 500. Above about
20,000, its quantiles and samples come from a cube-root normal approximation, good to 10⁻⁶ in probability.

**When it stops.** A target has converged when every optimality condition holds to `tol` (10⁻⁶) times that
column's λw, or times the standard error of its gradient if that is more. So `tol` has no units. The tests
compare the objective with cvxpy's to 10⁻⁷ in every family. Each target ends with a status:

- `converged`: the optimality conditions hold.
- `iteration cap`: `max_iter` (300) Newton steps did not suffice.
- `stalled`: no step lowered the objective, or it was not finite.
- `separation`: the objective falls for ever along an unpenalised edge or input. The answer is finite, far
  along that direction.
- `silent` or `constant`: every response is 0, or at its maximum. The intercept is that of half an event, and
  there are no edges.
- `no rows`: the target has no usable row.

**How it works.** No lag matrix is built: a column is a shifted view of one feature.

1. Screen (`screening.py`). One rough matrix product gives the gradient of every column for every target of
   the block. The columns near their threshold become a target's candidates.
2. Solve (`newton.py`). A compiled proximal Newton method, with a line search on the true objective, solves
   the target on its candidates. Losses and gradients are in float64. The Hessian is in float32 and kept with
   BFGS updates; it turns to float64 if progress is slow. Each step's subproblem goes to coordinate descent,
   and to Cholesky steps when that is slow (`quadratic.py`), so strongly correlated columns do little harm.
3. Verify. Another product shows that no other column can enter, allowing for its own rounding error. A target
   for which it does not goes round again. This product is also the screen of a solve that starts from this
   one.

**Short cuts** change an answer only within the tolerance. Where columns are exact copies the answer is not
unique, though its objective and fitted values are.

- With 500 columns or more, 8 targets or more, at most 8,192 steps, and AVX2 or AVX-512, the product is in
  16-bit integers, with a proven error bound (`int16_product.py`).
- With sparse features, products and Hessians visit only the non-zeros. With no offset or inputs, all rows in
  which nothing happens merge into one (`zero_rows.py`).
- With a working set of more than about 60 columns, the Hessian starts as a diagonal, unless the columns prove
  too correlated.
- Gaussian targets with the same rows and few enough columns share one Gram matrix (`gram_rows.py`,
  `gram.py`).
- Features too large for memory stay in a mapped file, whose pages are handed back after each piece of a
  product. Each target's candidates are read on their own (`design_file.py`).

Beyond the features, a block of B targets holds about 20 bytes for each target and row, and 20 for each target
and column.

**Working on the kernels.** The first solve compiles the kernels, and numba keeps them on disk. A kernel calls
a kernel of another module only through a pointer (`kernel_pointers.py`). That keeps the disk cache from going
stale, and one compiled solver serves every family. An `@inner` kernel is optimised and turned into machine
code only inside its callers, which shortens the first use. Kernels do not check indices, so `RowProblem` and
`Design` check every shape.
"""
