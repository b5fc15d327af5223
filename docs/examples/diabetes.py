"""The linear model of scikit-learn's diabetes data is rejected."""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression

from sklearn_gof import ProjectedICMTest, check_specification


def main():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    test = ProjectedICMTest(LinearRegression(), kernel="projection", random_state=0).fit(X, y)
    print(test.result_, end="\n\n")
    print(check_specification(LinearRegression(), X, y, random_state=0))


if __name__ == "__main__":
    main()
