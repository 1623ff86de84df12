-- Two million made-up hotels, in which a better rating tends to cost more.
CREATE TABLE hotels AS
SELECT id,
       round(30 + 400 * (0.4 * quality + 0.6 * luck), 2) AS price,
       round(1 + 9 * quality, 2) AS rating
FROM (SELECT value AS id,
             value * 2654435761 % 1000003 / 1000003.0 AS quality,
             value * value % 999983 * 40503 % 999983 / 999983.0 AS luck
      FROM range(2000000));

-- An approximate skyline: with 95% confidence, it beats or equals all but 2% of the hotels.
SET skyline.seed = 1;
CREATE TABLE sampled AS
SELECT * FROM hotels APPROX SKYLINE 0.02 0.05 OF DISTINCT price MIN, floor(rating) MAX;

-- Its report.
SELECT method, epsilon, delta, estimated_error, rounds, rows_read, rows_total FROM skyline_report();

-- The exact skyline beside it: the lowest price for each number of points.
CREATE TABLE exact AS SELECT * FROM hotels SKYLINE OF DISTINCT price MIN, floor(rating) MAX;

SELECT floor(exact.rating) AS points, min(sampled.price) AS approximate_price, exact.price AS exact_price
FROM exact LEFT JOIN sampled ON floor(sampled.rating) = floor(exact.rating)
GROUP BY points, exact_price ORDER BY points;

-- The share of hotels that the approximate answer really leaves uncovered.
SELECT avg(CASE WHEN hotels.price < lowest THEN 1.0 ELSE 0.0 END) AS true_error
FROM hotels JOIN (SELECT points, coalesce(min(price), 1e9) AS lowest
                  FROM generate_series(1, 10) AS scale(points) LEFT JOIN sampled ON floor(rating) >= points
                  GROUP BY points) ON floor(rating) = points;
