def test_the_substitute_likelihood_warns_of_a_heap_that_no_resolution_explains(rng, recwarn):
    y = np.append(rng.normal(size=360), np.ones(40))
    q = pq.QuantilePyramid.dist(3, concentration="robust")
    with pm.Model():
        pq.SubstituteLikelihood("few", q, base=pm.Normal.dist(), observed=y[:364])
        pq.SubstituteLikelihood(
            "rounded", q, base=pm.Normal.dist(), resolution=1, observed=y.round()
        )
        assert not recwarn
        with pytest.warns(UserWarning, match="40 of the observed values equal 1"):
            pq.SubstituteLikelihood("heaped", q, base=pm.Normal.dist(), observed=y)
