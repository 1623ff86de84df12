-- Runners-up: the skyline, then the skyline of what is left, and so on.
CREATE TABLE models(name TEXT, accuracy DOUBLE, latency_ms INT) AS VALUES
    ('tiny', 0.81, 4), ('small', 0.88, 11), ('pruned', 0.86, 12),
    ('base', 0.91, 35), ('old', 0.84, 40), ('large', 0.93, 120), ('wide', 0.90, 150);

-- The first two layers. Only they are held in memory.
SELECT *, skyline_rank(accuracy, 'max', latency_ms, 'min') OVER () AS layer
FROM models QUALIFY layer <= 2 ORDER BY layer, latency_ms;

-- Every row, marked, as for a plot.
SELECT *, skyline(accuracy, 'max', latency_ms, 'min') OVER () AS on_front FROM models;
