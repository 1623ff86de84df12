-- The everyday questions, on eight hotels.
CREATE TABLE hotels(name TEXT, city TEXT, price INT, rating DOUBLE, distance DOUBLE) AS VALUES
    ('Fjord',   'Oslo',  80, 7.1, 2.5),
    ('Harbour', 'Oslo', 120, 8.6, 0.4),
    ('Station', 'Oslo', 130, 7.9, 0.9),
    ('Palace',  'Oslo', 310, 9.2, 0.2),
    ('Tiber',   'Rome',  60, 7.8, 3.1),
    ('Forum',   'Rome', 200, 9.4, 0.3),
    ('Aurelia', 'Rome',  90, 7.5, 1.2),
    ('Nuovo',   'Rome',  55, 6.4, 4.0);

-- Which hotels are not beaten on both price and rating?
SELECT * FROM hotels SKYLINE OF price MIN, rating MAX ORDER BY price;

-- The same within each city.
SELECT * FROM hotels SKYLINE OF price MIN, rating MAX, city DIFF ORDER BY city, price;

-- WHERE acts first, and a criterion may be any expression.
SELECT * FROM hotels WHERE distance < 3 SKYLINE OF abs(price - 100) MIN, rating MAX ORDER BY price;

-- A skyline of groups.
SELECT city, avg(price) AS price_level, max(rating) AS best
FROM hotels GROUP BY city SKYLINE OF price_level MIN, best MAX;
