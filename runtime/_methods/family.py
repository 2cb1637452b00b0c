"""What the adaptive loop needs from a family of methods, such as Adams or BDF."""

from abc import ABC, abstractmethod

from .._problem.method import Method
from .model import Model
from .newton import Newton
from .state import State, Vector


class Family(State, ABC):
    """A step of any size and order, in the stages of CVODE (Hindmarsh et al., 2005).

    The loop calls them in the order in which they stand here. A step that fails its error test
    is left after `trial_error` or `complete`, so only `accept` may change the history.
    """

    t: float  # the newest node
    y: Vector
    t_new: float  # the step that is being tried, or was last accepted
    order: int
    y_new: Vector
    f_new: Vector
    newton: Newton

    @abstractmethod
    def start(self, model: Model, t: float) -> None:
        """Forget the history, and begin at (t, y). That node is also left as the new one."""

    @abstractmethod
    def slope(self) -> Vector:
        """f at the newest node."""

    @abstractmethod
    def set_coefficients(self, t_new: float, order: int) -> None: ...

    @abstractmethod
    def predict(self, model: Model) -> None:
        """A first y_new, from the history alone."""

    @abstractmethod
    def correct(self, model: Model, method: Method, noise: Vector | None) -> None:
        """The method's y_new, with any noise added to its formula."""

    @abstractmethod
    def trial_error(self, method: Method) -> tuple[float, Vector]:
        """The local error of that step, exact minus computed, as a number times a vector."""

    @abstractmethod
    def complete(self, model: Model, method: Method) -> None:
        """Make f_new the slope at y_new."""

    @abstractmethod
    def accept(self, model: Model) -> None:
        """Make the new node the newest of the history."""

    @abstractmethod
    def highest_order(self) -> int:
        """The highest order at which the history allows a step."""

    def spacing(self, order: int) -> float:
        """The mean length of that many last steps, if the family keeps a history of uneven ones."""
        return 0.0

    @abstractmethod
    def error_at(self, method: Method, order: int) -> tuple[float, Vector]:
        """The local error that the accepted step would have had at an order below that."""

    @abstractmethod
    def apply_formula(self, model: Model, method: Method, f_true: Vector) -> None:
        """In place of `correct`: y_new by the formula, with this slope where it is implicit."""
